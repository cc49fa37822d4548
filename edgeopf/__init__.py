"""AC optimal power flow with no control centre."""
