"""From a placed result to clocked, powered and routed dies. Start with `pipeline.py`."""
