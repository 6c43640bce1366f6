"""Units of length and time, as files spell them."""

from pathlib import Path

from jaxreg.core.notices import warn

_SPELLINGS = {
    1000.0: "m meter metre",
    100.0: "dm decimeter decimetre",
    25.4: "in inch inches",
    10.0: "cm centimeter centimetre",
    1.0: "mm millimeter millimetre",
    1e-3: "um µm μm micron micrometer micrometre",
    1e-6: "nm nanometer nanometre",
    1e-7: "å angstrom ångström",
}
_MILLIMETRES = {name: size for size, names in _SPELLINGS.items() for name in names.split()}
_SECONDS = {"s": 1.0, "sec": 1.0, "second": 1.0, "min": 60.0, "minute": 60.0, "h": 3600.0, "hr": 3600.0, "hour": 3600.0}
_SECONDS |= {"ms": 1e-3, "msec": 1e-3, "us": 1e-6, "µs": 1e-6, "usec": 1e-6}


def seconds(amount: float, unit: str) -> float | None:
    """Return a time in seconds, or None if it is zero or its unit is no known time."""
    name = unit.strip().lower()
    return amount * (_SECONDS.get(name) or _SECONDS.get(name.removesuffix("s"), 0)) or None


def millimetres(unit: str) -> float | None:
    """Return how many millimetres a unit is, or None if it is no known length."""
    name = unit.strip().lower()
    return _MILLIMETRES.get(name) or (_MILLIMETRES.get(name.removesuffix("s")) if len(name) > 3 else None)


def unit_length(unit: str, path: Path) -> float:
    """Return how many millimetres a file's unit is. One that is unknown is taken for 1, with a warning."""
    if (size := millimetres(unit)) is None and unit.strip(" ?").lower() not in ("", "pixel", "pixels"):
        warn(f"{path} gives its lengths in {unit!r}, which is no known unit. They are taken for millimetres.")
    return size or 1.0
