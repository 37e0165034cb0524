"""Every reader gives a result or a clear error for a file that is cut short or damaged."""

import faulthandler
import gzip
import random
import sys

import openpyxl
import pytest

from estimators import sync
from scenarios import load_scenario
from sim import read_schedule
from sim.engine.faults import read_faults
from sim.log import InputError, link_view, read_log, read_site, write_log, write_site
from sim.protocols import double_sided
from tests import captures
from tests.daemons import chrony_log, chrony_tracking, loopstats, peerstats, ptp4l, rawstats
from tests.helpers import one_tag

PIECES = [b'"', b",", b";", b"\n", b"\r", b"\0", b"\xff", b"9" * 25, b"-", b"e99", b"0x", b":", b"#", b"{", b"[", b" "]
PIECES += [b"\xff\xff\xff\x7f", b"\\ud800", b"nan", b"\x1b[", b"(ms)", b"12:00:00", b"\xef\xbb\xbf", b"e-999", b"."]
WRITTEN = ["log.csv", "log.csv.gz", "log.jsonl", "log.parquet", "log.pcapng", "links.csv", "exchanges.csv"]
WRITTEN += ["links.parquet", "exchanges.jsonl"]
TEXTS = {
    "rawstats": rawstats(),
    "chrony": chrony_log(),
    "dates.csv": "node;sender;time;host_time\n-;-;-;ms\n" + "G1;T;2024-03-01T12:00:00.000010007+01:00;17\n" * 4,
    "hex.csv": "message node event ticks host_time\n" + "0 a tx 0x2C723A0A00 12:00:00.5\n0 b rx 0x1F 12:00:01\n" * 6,
    "schedule.csv": "time (ms),sender,to,kind,reply\n" + "50,A1,T1,poll,false\n50,T1,A1,response,no\n" * 3,
    "faults.csv": "action,node,sender,kind,number,seconds\ndrop,a,b,poll,1,\nhold,a,b,poll,2,0.5\nrestart,a,,,,3\n",
}
MEASURED = {
    "ptp4l": ptp4l(range(12)),
    "peerstats": peerstats({"a": ("961a", range(6)), "b": ("941a", range(6))}),
    "loopstats": loopstats(range(12)),
    "tracking": chrony_tracking(range(12)),
    "phase": "time (s),phase (ns)\n" + "".join(f"{n},{n % 3}.5\n" for n in range(12)),
}
TEXTS |= MEASURED
QUICK = [*WRITTEN, *TEXTS, "e2e.pcap", "bridge.pcap", "own.pcapng", "site.toml", "utf16.csv"]
# Each of these starts a process.
COSTLY = ["log.mat", "log.xlsx"]


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder, run = tmp_path_factory.mktemp("samples"), one_tag(double_sided, duration=0.2, clock={"preset": "dw1000"})
    for name in (*WRITTEN, "log.mat"):
        write_log(run.log, folder / name, run.site, name.split(".")[0].replace("log", "stamps"))
    write_site(run.site, folder / "site.toml")
    book = openpyxl.Workbook()
    for line in (folder / "log.csv").read_text().splitlines():
        book.active.append(line.split(","))
    book.save(folder / "log.xlsx")
    gptp = load_scenario("gptp", {"duration": 2.5, "settle": 0, "layout.tags": 1}).simulate(payloads=True)
    write_log(gptp.log, folder / "own.pcapng", gptp.site)
    found = {path.name: path.read_bytes() for path in folder.iterdir()}
    found |= {
        "e2e.pcap": captures.pcap(captures.end_to_end(), "udp4"),
        "bridge.pcap": captures.pcap(captures.behind_a_bridge()),
    }
    return found | {"utf16.csv": found["log.csv"].decode().encode("utf-16")} | {k: v.encode() for k, v in TEXTS.items()}


def damaged(content, rng):
    for _ in range(rng.choice([1, 1, 2, 6])):
        # Headers and trailers matter most.
        place = int(len(content) * rng.choice([rng.random(), rng.random() ** 4, 1 - rng.random() ** 4]))
        piece = rng.choice([rng.choice(PIECES), rng.randbytes(rng.choice([1, 1, 4])), b""])
        lost = rng.choice([len(piece), len(piece), len(piece), 0, 3, 40, len(content)])
        content = content[:place] + piece + content[place + lost :]
    return gzip.compress(content) if rng.random() < 0.05 else content


def outcomes(path, content, count):
    readers = {"schedule.csv": read_schedule, "faults.csv": read_faults, "site.toml": read_site}
    readers |= dict.fromkeys(MEASURED, lambda path: sync(path).stability())
    read, rng, found = readers.get(path.name, read_log), random.Random(path.name), set()
    for variant in (content, *(damaged(content, rng) for _ in range(count))):
        path.write_bytes(variant)
        faulthandler.dump_traceback_later(120, exit=True, file=sys.__stderr__)
        try:
            result = read(path)
            found.add("result")
            if "message" in getattr(result, "columns", ()):
                link_view(result)
        except InputError as error:
            found.add("error" if str(error).strip() and "Traceback" not in str(error) else repr(error))
        finally:
            faulthandler.cancel_dump_traceback_later()
    return found


@pytest.mark.parametrize("name", QUICK)
def test_some_damage(tmp_path, samples, name):
    assert {"result"} <= outcomes(tmp_path / name, samples[name], 15) <= {"result", "error"}


@pytest.mark.slow
@pytest.mark.parametrize("name", QUICK + COSTLY)
def test_much_damage(tmp_path, samples, name):
    assert outcomes(tmp_path / name, samples[name], 60 if name in COSTLY else 400) == {"result", "error"}
