"""What the cases share in naming the figures of their summaries."""

from __future__ import annotations


def quantile_key(quantile: float) -> str:
    """The summary's key for delta-v at a quantile, in m/s: dv99_m_s for 0.99, and dv99_9_m_s for 0.999."""
    # Ten decimals drop the rounding of the product: 100 * 0.57 is 56.99999999999999.
    percent = f"{100 * quantile:.10f}".rstrip("0").rstrip(".")
    return f"dv{percent.replace('.', '_')}_m_s"
