"""The parts for ``Trainer.fit``: the module, the data module and the callbacks."""
