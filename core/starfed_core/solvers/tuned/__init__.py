"""The self-tuning forms of RGEM, which no theorem covers."""
