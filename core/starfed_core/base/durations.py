"""Times as people read them: long ones in hours."""

HOUR = 3600.0


def unit_for(seconds: float) -> tuple[str, float]:
    """Its name, and its length in seconds."""
    return ("hours", HOUR) if seconds > HOUR else ("seconds", 1.0)


def duration(seconds: float) -> str:
    name, length = unit_for(seconds)
    count = seconds / length
    return (f"{count:.3g}" if count < 100 else f"{count:.0f}") + (" s" if length == 1 else f" {name}")
