"""One function over many items: on threads, in processes, or on a cluster."""
