"""Which fuses, reclosers and relays stand open."""

from ..api.engine import Engine, names_of, read


class Protection:
    def __init__(self, dss: Engine) -> None:
        self._dss = dss
        self._switched = {
            device: (
                read(dss, device, "switchedobj") or read(dss, device, "monitoredobj"),
                int(read(dss, device, "switchedterm")),
            )
            for kind in ("Fuse", "Recloser", "Relay")
            for device in names_of(dss, kind)
        }

    def open_devices(self) -> list[str]:
        """Those that have a conductor of their element open."""
        dss = self._dss
        return [
            device
            for device, (element, terminal) in self._switched.items()
            if dss.Circuit.SetActiveElement(element) >= 0 and dss.CktElement.IsOpen(terminal, 0)
        ]
