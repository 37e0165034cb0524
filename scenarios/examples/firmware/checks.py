"""What `tickloc explore` holds each run of ranging.toml to."""

from tickloc import Run


def stays_awake(run: Run) -> str | None:
    """An anchor may lose an exchange, but it must have its receiver on for the next poll."""
    heard = run.truth.receptions.merge(run.truth.transmissions[["message", "kind"]])
    missed = heard[(heard["kind"] == "poll") & (heard["fate"] == "receiver-off")]
    if missed.empty:
        return None
    return f"{missed['receiver'].iloc[0]} has its receiver off for {len(missed)} of the polls"
