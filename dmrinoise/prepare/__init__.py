"""All that comes before the noise is read: what is not data, the phase, drop-outs and a mask."""
