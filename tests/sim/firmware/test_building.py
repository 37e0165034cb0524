import subprocess
from pathlib import Path

import pytest

from sim import build_firmware
from sim.firmware.building import stand_ins
from sim.firmware.building.rewriting import with_32_bit_long, with_prototypes
from sim.log import InputError
from tests.firmware import EXAMPLE, built, printed
from tests.helpers import program

FRAME = bytes.fromhex("41 88 07 cade ffff 0100 3100")
EMPTY = "int main(void) { return 0; }"


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("unsigned long a; long int b; signed long c;", "unsigned int  a;      int b; signed int  c;"),
        ("long long a; long unsigned long b; long double c; int along, long_;", None),
        ("1L + 0xFFul + 2LU + 3LL + 4ULL + 1.5L + x1L", "1 + 0xFFu + 2U + 3LL + 4ULL + 1.5L + x1L"),
        ('f("%lu %08lx %lld %lf 100%%ld a long way")', 'f("%u %08x %lld %lf 100%%ld a long way")'),
        ("""c = '"'; long d; R"x(long ")x";""", """c = '"'; int  d; R"x(long ")x";"""),
        ('# 1 "a.h" 1 3\nlong a;\n# 2 "long.c" 2\nlong b;', '# 1 "a.h" 1 3\nlong a;\n# 2 "long.c" 2\nint  b;'),
    ],
)
def test_long_is_narrowed_in_the_users_code_alone(before, after):
    assert with_32_bit_long(before) == (after or before)


def test_a_sketchs_functions_are_declared_before_the_first_and_no_line_moves():
    code = """# 1 "lib.h"
inline int theirs() { return 1; }
# 1 "a.ino"
struct Point { int size() { return 1; } };
int table[] = {1, 2};
void setup() { if (1) { f("}"); } }
static Point *later(const Point &one,
                    int other) {}
void Point::method() {}
int usual(int value = 2) {}
template <class T> T same(T value) {}
"""
    declared = "void setup(); static Point *later(const Point &one, int other); "
    assert with_prototypes(code) == code.replace("{1, 2};", "{1, 2};" + declared)


def test_a_missing_compiler_is_named(tmp_path, monkeypatch):
    (source := tmp_path / "a.c").write_text(EMPTY)
    monkeypatch.setenv("CC", "arm-none-cc")
    with pytest.raises(InputError, match="CC names the C compiler 'arm-none-cc'"):
        build_firmware(source, tmp_path / "a", "dw1000")
    monkeypatch.delenv("CC")
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(InputError, match=r"needs a C compiler .* install GCC or Clang"):
        build_firmware(source, tmp_path / "a", "dw1000")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('#include "stm32f1xx_hal.h"', r"main.c:1 includes stm32f1xx_hal.h, which was not found. Add its folder"),
        ("int main(void) { blink(); beep(); }", "uses blink, beep, which neither its sources nor the port define"),
        ("int main(void) { dwt_initialise(0); }", "Add the driver's sources"),
        ("int dw_main(void) { return 0; }", "has no main"),
        ("int main(void) {\n return LED_PIN; }", r"(?s)main.c:2:.*LED_PIN.*define it with -D"),
    ],
)
def test_what_is_missing_is_named_and_nothing_is_written(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        built(tmp_path, text)
    assert [own.name for own in tmp_path.iterdir()] == ["main.c"]


def test_bad_arguments(tmp_path):
    for name in ("a.c", "a.h", "b.ino", "notes.txt"):
        (tmp_path / name).write_text(EMPTY)
    usual = {"sources": tmp_path / "a.c", "out": tmp_path / "a", "chip": "dw1000"}
    for changes, cause in (
        ({"chip": "dw100"}, "did you mean 'dw1000'"),
        ({"port": "zephyr"}, "unknown port"),
        ({"sources": []}, "no sources"),
        ({"sources": tmp_path / "b.c"}, "no such file"),
        ({"sources": tmp_path / "a.h"}, "name a header's folder with -I"),
        ({"sources": tmp_path / "b.ino"}, "--port arduino"),
        ({"includes": [tmp_path / "absent"]}, "no such folder"),
        ({"out": tmp_path / "a.c"}, "a.c"),
        ({"out": tmp_path}, "is a folder"),
        ({"out": tmp_path / "notes.txt"}, "no program that tickloc built"),
    ):
        with pytest.raises(InputError, match=cause):
            build_firmware(**usual | changes)
    assert (tmp_path / "a.c").read_text() == (tmp_path / "notes.txt").read_text() == EMPTY


@pytest.mark.slow
def test_a_zephyr_thread_from_windows_with_its_own_board_function_builds_to_the_same_bytes_twice(tmp_path):
    (folder := tmp_path / "my firmware é").mkdir()
    (folder / "Board.H").write_bytes(b"\xef\xbb\xbf#define WORD 'w' /* \xb5s */\r\n")
    text = """#include <zephyr/kernel.h>
    #include "board.h"
    void reset_DW1000(void) { printk("own %c %d\\n", WORD, LEVEL); }
    static void run(void *first, void *second, void *third) { k_sleep(K_MSEC(30)); reset_DW1000(); }
    K_THREAD_DEFINE(thread, 1024, run, NULL, NULL, NULL, 7, 0, 20);
    """
    first = built(folder, text, defines=["LEVEL=3"]).read_bytes()
    assert (path := built(folder, text, defines=["LEVEL=3"])).read_bytes() == first
    assert printed(path) == [(pytest.approx(0.05, abs=1e-5), "own w 3")]


@pytest.mark.slow
@pytest.mark.parametrize("chip", ["dw1000", "dw3000"])
def test_a_sketch_has_its_bus_its_pins_its_interrupt_and_its_serial_port(tmp_path, chip):
    program("c++")
    text = (Path(__file__).with_name("programs") / "sketch.ino").read_text()
    path = built(tmp_path, text, "sketch.ino", chip, port="arduino")
    lines = printed(path, 0.2, lambda node: node.send(at=0.05, payload=FRAME))
    device = "DECA0130" if chip == "dw1000" else "DECA0302"
    assert [line for _, line in lines] == [device, "FFFFFFFF", "-3 2.50 0.125 x ff=255 4", "41 at 50 ms", "100 ms"]
    assert [time for time, _ in lines[3:]] == pytest.approx([0.05, 0.1], abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("chip", ["DW1000", "DW3000"])
def test_the_example_and_the_ports_headers_compile_without_warnings(tmp_path, chip):
    for name, text in stand_ins.headers("deca"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    include = stand_ins.PORT / "include"
    headers = [own for own in include.glob("tickloc*.h") if own.stem != "tickloc_print"]
    (every := tmp_path / "every.c").write_text("".join(f'#include "{own}"\n' for own in headers))
    flags = ["-Wall", "-Wextra", "-Werror", "-fsyntax-only", f"-DTICKLOC_{chip}", "-include", include / "tickloc.h"]
    subprocess.run([program("cc"), *flags, f"-I{tmp_path}", f"-I{include}", every, *EXAMPLE.glob("*.c")], check=True)
