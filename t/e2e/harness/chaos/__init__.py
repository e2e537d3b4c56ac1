"""Three replicas under random requests and random faults; see replicas/test_faults.py.

rig.py sets them up, model.py plays the provider, load.py sends requests, faults.py breaks things,
and checks.py compares what the others saw with what the database holds.
"""
