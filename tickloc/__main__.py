import atexit
import gc
import sys

from tickloc._packages import ours

# Importing the libraries makes many objects and no garbage. At Python's usual pace, looking for it takes a sixth of a
# short command's time, and as much again when the process ends.
_OBJECTS_BETWEEN_COLLECTIONS = 50_000


def main() -> None:
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    # A user's code may leave a file open, which only that last collection would write out.
    if "--allow-code" not in sys.argv:
        atexit.register(gc.freeze)
    ours("scenarios.cli").main()


if __name__ == "__main__":
    main()
