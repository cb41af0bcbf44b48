"""Decision forests: XGBoost, LightGBM, and what the importers of all forests share."""
