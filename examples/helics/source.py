"""A HELICS federate for the grid behind a feeder: its voltage sags as the feeder's import rises.

python source.py [BROKER_PORT]
"""

import math
import sys

import helics

STEP_SECONDS, STEPS = 900, 96
NO_LOAD_PU, SAG_PU_PER_MW = 1.02, 0.008

port = int(sys.argv[1]) if len(sys.argv) > 1 else 23404
info = helics.helicsCreateFederateInfo()
helics.helicsFederateInfoSetCoreInitString(info, f"--broker_address=127.0.0.1 --brokerport={port}")
# So it wakes once a step, and not as soon as the feeder has published.
helics.helicsFederateInfoSetTimeProperty(info, helics.HELICS_PROPERTY_TIME_PERIOD, STEP_SECONDS)
federate = helics.helicsCreateValueFederate("grid", info)
voltage = helics.helicsFederateRegisterGlobalTypePublication(federate, "grid/v_pu", "double", "")
imported = helics.helicsFederateRegisterSubscription(federate, "feeder/import_kw", "")
helics.helicsFederateEnterExecutingMode(federate)

import_kw = 0.0
for step in range(STEPS):
    helics.helicsPublicationPublishDouble(voltage, NO_LOAD_PU - SAG_PU_PER_MW * import_kw / 1000)
    helics.helicsFederateRequestTime(federate, (step + 1) * STEP_SECONDS)
    if helics.helicsInputIsUpdated(imported) and math.isfinite(new := helics.helicsInputGetDouble(imported)):
        import_kw = new
    print(f"step {step}: the feeder imports {import_kw:.3f} kW")
helics.helicsFederateDisconnect(federate)
