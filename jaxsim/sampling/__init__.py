"""From a sampler to chunks, devices, hosts and a precision."""
