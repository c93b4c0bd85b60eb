"""The bundled scenarios: data files, one folder each."""
