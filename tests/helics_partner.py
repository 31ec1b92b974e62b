"""A real HELICS broker on the loopback, and a partner federate in a process of its own."""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import SimpleNamespace


def free_port():
    """The broker also takes the next port, and gives the cores those that follow."""
    while True:
        with ExitStack() as held:
            first = held.enter_context(socket.socket())
            first.bind(("127.0.0.1", 0))
            port = first.getsockname()[1]
            try:
                for following in range(port + 1, port + 12):
                    held.enter_context(socket.socket()).bind(("127.0.0.1", following))
            except (OSError, OverflowError):
                continue
            return port


@contextmanager
def federation(series, listens=(), step_seconds=3600, core_type="zmq", federates=2, **fate):
    """Give the `settings` of [helics], the `partner`, and `heard()`: its (topic, time, value) so far.

    `series` has each topic's value by step, or None. `fate` is `dies_at`, or `sleeps_at` with `seconds`.
    """
    import helics

    port = free_port()
    program = Path(helics.__file__).parent / "install/bin/helics_broker"
    options = [f"--federates={federates}", f"--port={port}", "--local_interface=127.0.0.1", "-t", core_type]
    plan = json.dumps([port, core_type, step_seconds, series, list(listens), fate])
    with ExitStack() as stack:
        broker = stack.enter_context(subprocess.Popen([program, *options, "--loglevel=no_print"]))
        stack.callback(broker.kill)
        partner = subprocess.Popen([sys.executable, __file__, plan], stdout=subprocess.PIPE, text=True)
        stack.enter_context(partner)
        stack.callback(partner.kill)

        def heard():
            lines = partner.communicate(timeout=60)[0].splitlines()
            assert partner.returncode == 0
            return [json.loads(line) for line in lines if line.startswith('["')]

        settings = {"broker": f"127.0.0.1:{port}", "core_type": core_type}
        yield SimpleNamespace(settings=settings, partner=partner, broker=broker, heard=heard)


def serve(port, core_type, step_seconds, series, listens, fate):
    import helics as h

    info = h.helicsCreateFederateInfo()
    h.helicsFederateInfoSetCoreTypeFromString(info, core_type)
    h.helicsFederateInfoSetCoreInitString(info, f"--broker_address=127.0.0.1 --brokerport={port}")
    federate = h.helicsCreateValueFederate("homes", info)
    outputs = {t: h.helicsFederateRegisterGlobalTypePublication(federate, t, "double", "") for t in series}
    inputs = {topic: h.helicsFederateRegisterSubscription(federate, topic, "") for topic in listens}
    h.helicsFederateEnterExecutingMode(federate)
    now = 0
    for step, values in enumerate(zip(*series.values(), strict=True)):
        if step == fate.get("dies_at"):
            os._exit(1)
        if step == fate.get("sleeps_at"):
            print("asleep", flush=True)
            time.sleep(fate["seconds"])
        for output, value in zip(outputs.values(), values, strict=True):
            if value is not None:
                h.helicsPublicationPublishDouble(output, value)
        while now < (step + 1) * step_seconds:
            now = h.helicsFederateRequestTime(federate, (step + 1) * step_seconds)
            for topic, each in inputs.items():
                if h.helicsInputIsUpdated(each):
                    print(json.dumps([topic, now, h.helicsInputGetDouble(each)]))
    h.helicsFederateDisconnect(federate)


if __name__ == "__main__":
    serve(*json.loads(sys.argv[1]))
