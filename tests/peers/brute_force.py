"""Every outcome of a small protocol, from a plain event loop of its own and a fine grid of delays.

A client asks at 0, and once more if there is no answer by `TIMEOUT`. The server passes each request to a helper, which
answers the client `WORK` later. At `RESET` the server forgets whom it has served. Times are whole units.
"""

import heapq
from itertools import combinations, count, product

FLIGHT, WORK, TIMEOUT, RESET, LONGEST = 10, 170, 410, 260, 337
# The receiver and sender of each kind.
ROUTES = {"ask": ("server", "client"), "pass": ("helper", "server"), "answer": ("client", "helper")}
MOST_OF_A_KIND = 3


def outcome(faults):
    """What each node saw, in order. `faults` maps a kind and number to the delays of its copies."""
    queue, ticket, seen = [], count(), {"client": [], "server": [], "helper": []}
    numbers = {kind: count(1) for kind in ROUTES}

    def at(time, node, what, value=0):
        heapq.heappush(queue, (time, next(ticket), node, what, value))

    def send(time, kind, value):
        for delay in faults.get((kind, next(numbers[kind])), [0]):
            at(time + FLIGHT + delay, ROUTES[kind][0], kind, value)

    send(0, "ask", 1)
    at(TIMEOUT, "client", "timeout")
    at(RESET, "server", "reset")
    while queue:
        time, _, node, what, value = heapq.heappop(queue)
        if what == "timeout" and not seen["client"]:
            send(time, "ask", 2)
        elif what == "ask":
            send(time, "pass", value)
        elif what == "pass":
            at(time + WORK, "helper", "worked", value)
        elif what == "worked":
            send(time, "answer", value)
        seen[node].append((what, value))
    return tuple(tuple(seen[node]) for node in sorted(seen))


def outcomes(most, drop, duplicate, delay):
    # Delays of which no one and no two make a multiple of ten never make two things happen at once.
    delays = [*range(1, LONGEST, 10), *range(7, LONGEST + 1, 10)] * delay
    copies = [[]] * drop + [[0, 0]] * duplicate + [[own] for own in delays]
    messages = list(product(ROUTES, range(1, MOST_OF_A_KIND + 1)))
    return {
        outcome(dict(zip(chosen, fates, strict=True)))
        for size in range(most + 1)
        for chosen in combinations(messages, size)
        for fates in product(copies, repeat=size)
    }
