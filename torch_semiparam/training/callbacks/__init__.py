"""Callbacks. They find the `MonotoneIndex` and its `KMBGD` in any LightningModule."""
