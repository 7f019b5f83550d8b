"""The system, its costs and workloads, and the batched tensor simulator."""
