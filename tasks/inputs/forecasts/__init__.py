"""Tables of assets and of forecasts."""
