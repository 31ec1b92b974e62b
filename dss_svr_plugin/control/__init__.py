"""The scheduler: it joins the OPF to OpenDSS."""
