"""Users' time series, read from their files and aligned to the study's clock."""

from dss_svr_plugin.profiles.clock import Clock
from dss_svr_plugin.profiles.drives import Drive, Profiles, load_profiles

__all__ = ["Clock", "Drive", "Profiles", "load_profiles"]
