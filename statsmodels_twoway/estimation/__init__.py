"""The paper's orthogonal routine, and the types that it shares with proxies and smoothers."""
