"""A receding horizon: windows are planned ahead, and each slot then happens as it really does."""
