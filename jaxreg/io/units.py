"""Units of length, as files spell them."""

_SPELLINGS = {
    1000.0: "m meter metre",
    100.0: "dm decimeter decimetre",
    25.4: "in inch inches",
    10.0: "cm centimeter centimetre",
    1.0: "mm millimeter millimetre",
    1e-3: "um µm μm micron micrometer micrometre",
    1e-6: "nm nanometer nanometre",
}
_MILLIMETRES = {name: size for size, names in _SPELLINGS.items() for name in names.split()}


def millimetres(unit: str) -> float | None:
    """Return how many millimetres a unit is, or None if it is no known length."""
    name = unit.strip().lower()
    return _MILLIMETRES.get(name) or (_MILLIMETRES.get(name.removesuffix("s")) if len(name) > 3 else None)
