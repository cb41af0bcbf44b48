"""What a recipe puts around a model: named ports, scaling, limits, a gate and signal steps."""
