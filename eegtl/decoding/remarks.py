"""What a decoder has found out about its user, in words."""

from eegtl.methods.base import Method, with_parts

# People differ by about this much on the same equipment.
_USUAL_DELAY_MS = 30


def delay_remark(method: Method, *, only_if_clear: bool = False) -> str:
    """Describe the delay that a calibrated method has found, or return "" if it seeks none."""
    # Other methods' diagnostics may need a prediction first.
    if not any(getattr(part, "max_delay", 0) for part in with_parts(method)):
        return ""
    diagnostics = method.diagnostics()
    if not {"delay_ms", "delay_sd_ms"} <= diagnostics.keys():
        return ""
    delay, deviation = float(diagnostics["delay_ms"]), float(diagnostics["delay_sd_ms"])
    clear = abs(delay) > max(_USUAL_DELAY_MS, 2 * deviation)
    if not clear:
        found = f"No clear delay against the training data: {delay:+.0f} ± {deviation:.0f} ms."
        return "" if only_if_clear else found
    return (
        f"The responses come about {abs(delay):.0f} ms {'later' if delay > 0 else 'earlier'} after "
        "their markers than in the training data. The decoder allows for that."
    )
