"""The keys of a config, each with the format that brought it. None has been renamed or removed.

A checkpoint's hyperparameters and a saved model hold the sections ``smoothing`` and ``solver``.
"""

FORMAT = 3

KEYS = {
    **dict.fromkeys(("format", "lr", "batch_size", "burn_in", "averaging_window", "trainer"), 1),
    "smoothing.order": 1,
    "smoothing.bandwidth": 1,
    "smoothing.adjust": 1,
    "smoothing.robust_scale": 1,
    "smoothing.floor": 1,
    "smoothing.trim": 1,
    "smoothing.orthogonal": 1,
    "smoothing.exact": 1,
    "smoothing.sieve": 1,
    "solver.start": 1,
    "solver.precondition": 1,
    "solver.anchor_every": 1,
    "solver.efficient": 1,
    "solver.online": 2,
    "stopping.tolerance": 1,
    "stopping.window": 1,
    "stopping.gap": 1,
    "covariance.subsamples": 1,
    "covariance.size": 1,
    "covariance.robust": 1,
    "covariance.outlier_threshold": 1,
    "covariance.seed": 1,
    "covariance.vcov": 3,
}
