from tickloc._packages import ours


def main() -> None:
    ours("scenarios.cli").main()


if __name__ == "__main__":
    main()
