"""What a release promised: its interface, and the models that it saved.

Nothing here imports an inner module of the package, so the same code runs on every release.
To record a release, unpack it in RELEASE and run, from the folder `tests`:

    PYTHONPATH=RELEASE:RELEASE/fem python -m released.record_interface
    PYTHONPATH=RELEASE:RELEASE/fem python -m released.record_models

Both need DOLFINx. They add files and never replace one.
"""
