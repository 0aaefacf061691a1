"""YAML to a frozen, validated Spec; the expression language."""
