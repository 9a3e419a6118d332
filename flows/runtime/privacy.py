"""Prefect reports usage unless told otherwise before it is imported. A variable that the user has set wins."""

import os

NO_REPORTING = {
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS": "false",
}


def keep_private() -> None:
    turned_on = os.environ.get("PREFECT_SERVER_ANALYTICS_ENABLED", "").lower() in ("1", "true")
    for name, value in NO_REPORTING.items():
        if not (turned_on and name == "DO_NOT_TRACK"):
            os.environ.setdefault(name, value)
