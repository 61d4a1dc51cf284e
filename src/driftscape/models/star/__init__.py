"""The space-time autoregressive model."""
