"""The one error that the samplers raise."""


class SamplerError(ValueError):
    """A start, log-density or option that the sampler cannot work with."""


def require_count(name: str, value: object, least: int) -> None:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise SamplerError(f"{name} must be a whole number of at least {least}, not {value!r}.")
