"""Logit, probit and multinomial logit with constant lags, by linearised or full GMM."""
