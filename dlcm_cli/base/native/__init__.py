"""How a kernel becomes machine code and is called. Only base/compiled.py uses these."""
