"""Control variates, each with mean zero by construction."""
