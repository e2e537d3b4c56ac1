"""Random histories, run through the real engine and the real providers' encoders and decoders."""
