"""The one interface through which every estimator reads its rows."""
