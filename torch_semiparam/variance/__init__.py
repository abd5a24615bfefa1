"""Standard errors: scores, bread and sampling design, each written once for every kind of fit."""
