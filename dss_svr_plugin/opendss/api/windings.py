"""One winding's tap, of a Transformer or an AutoTrans. Windings count from 0."""

from .engine import Engine, read, write


def winding_tap(dss: Engine, transformer: str, winding: int) -> float:
    kind, _, name = transformer.partition(".")
    if kind == "autotrans":  # which has no interface of its own
        return float(read(dss, transformer, "taps").strip("[]").split(",")[winding])
    dss.Transformers.Name(name)
    dss.Transformers.Wdg(winding + 1)
    return float(dss.Transformers.Tap())


def set_winding_tap(dss: Engine, transformer: str, winding: int, tap_pu: float) -> None:
    kind, _, name = transformer.partition(".")
    if kind == "autotrans":
        write(dss, transformer, "wdg", winding + 1)
        write(dss, transformer, "tap", tap_pu)
        return
    dss.Transformers.Name(name)
    dss.Transformers.Wdg(winding + 1)
    dss.Transformers.Tap(tap_pu)


def tap_range(dss: Engine, transformer: str, winding: int) -> tuple[float, float, int]:
    """The least and greatest tap in pu, and the number of steps between them."""
    kind, _, name = transformer.partition(".")
    if kind == "autotrans":
        write(dss, transformer, "wdg", winding + 1)
        low, high, count = (float(dss.Properties.Value(key)) for key in ("mintap", "maxtap", "numtaps"))
        return low, high, int(count)
    dss.Transformers.Name(name)
    dss.Transformers.Wdg(winding + 1)
    return dss.Transformers.MinTap(), dss.Transformers.MaxTap(), dss.Transformers.NumTaps()
