"""HEOM reference tables, with the script that made them. This file only lets them be found once installed."""
