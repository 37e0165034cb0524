"""Logs in the layouts that chrony's and ntpd's manuals give."""

import datetime

HEADING = (
    "   Date (UTC) Time     IP Address   L St 123 567 ABCD  LP RP Score    Offset  Peer del. Peer disp.  Root del."
)


def chrony_log():
    """Every 16 s, a server that gains 100 µs. The eighth answer fails a test."""
    lines = []
    for number in range(40):
        time = datetime.datetime(2026, 3, 1, 23, 59, 30) + datetime.timedelta(seconds=16 * number)
        lines += ["=" * 120, HEADING, "=" * 120] * (number % 32 == 0)
        tests, offset = "111 111" if number != 7 else "111 101", -4e-3 + 1e-4 * number
        rest = "2.290e-02  1.577e-05  1.615e-01  7.446e-03 C0000202 4B D K"
        lines.append(f"{time} 192.0.2.1       N  2 {tests} 1111   4  4 1.00 {offset:10.3e}  {rest}")
    return "\n".join(lines) + "\n"


def rawstats(start=3_950_000_000):
    """The classic daemon's, whose date is that of its own 32-bit stamp."""
    lines = []
    for second in range(start, start + 640, 64):
        day, rest = divmod(whole := second % 2**32, 86400)
        stamps = " ".join(f"{whole}.{part:09d}" for part in (0, 15_000_000, 15_050_000, 10_050_000))
        lines.append(f"{day + 15020} {rest}.010 192.0.2.1 192.0.2.5 {stamps}\n")
    return "".join(lines)


def ptp4l(offsets, start=100.0, interval=1.0, prefix="ptp4l[{:.3f}]: "):
    """Nanoseconds, each in the line that linuxptp's clock.c prints, after a start with the servo unlocked."""
    texts = ["port 1 (eth0): LISTENING to UNCALIBRATED on RS_SLAVE"]
    states = [(-9_000_000, 0), (-9_000_100, 1), *((round(offset), 2) for offset in offsets)]
    texts += [
        f"master offset {offset:10d} s{state} freq {12_345:+7d} path delay {2_500:9d}" for offset, state in states
    ]
    return "".join(f"{prefix.format(start + number * interval)}{text}\n" for number, text in enumerate(texts))


def peerstats(servers):
    """From each server's status word, and its offsets from the local clock, 64 s apart."""
    return "".join(
        f"60000 {64 * number + 10.5:.3f} {name} {status} {offset:.9f} 0.020000000 0.000900000 0.000100000\n"
        for name, (status, offsets) in servers.items()
        for number, offset in enumerate(offsets)
    )


def loopstats(offsets):
    """They run past midnight."""
    times = (divmod(86_000 + 64 * number, 86_400) for number in range(len(offsets)))
    return "".join(
        f"{60000 + day} {second:.3f} {offset:.9f} -13.778 0.000351733 0.013380 6\n"
        for (day, second), offset in zip(times, offsets, strict=True)
    )


def chrony_tracking(offsets):
    lines = [
        "=" * 99,
        "   Date (UTC) Time     IP Address   St   Freq ppm   Skew ppm     Offset L Co  Offset sd",
        "=" * 99,
    ]
    lines.append("2026-03-01 09:00:00 0.0.0.0          0      0.000 1000000.000  0.000e+00 ?  0  0.000e+00")
    for number, offset in enumerate(offsets):
        time = datetime.datetime(2026, 3, 1, 10) + datetime.timedelta(seconds=64 * number)
        lines.append(f"{time} 192.0.2.1        2     13.778      0.075 {offset:10.3e} N  2  2.940e-03")
    return "\n".join(lines) + "\n"
