"""Made-up pulsars, one for each kind of par file."""

SKY = "RAJ 18:08:27.647 1 0.0001\nDECJ -36:58:43.90 1 0.002\n"
SPIN = "PSRJ J1808-3658\nF0 50.00615 1 2e-9\nF1 -3D-15 1 1e-18\nPEPOCH 56567\n"
ELL1 = """BINARY ELL1
A1 1.803 1 2e-5
PB 0.78731 1 2e-8
TASC 56567.02609362 1 3e-6
EPS1 2e-4 1 1e-5
EPS2 -1e-4 1 1e-5
"""
KEPLER = "A1 1.803 1 2e-5\nPB 0.78731 1 2e-8\nT0 56567.3 1 3e-6\nE 0.08 1 1e-6\nOM 250.2 1 0.001\n"
ORBITS = {
    "ELL1": ELL1,
    "ELL1 with rates": ELL1 + "PBDOT 3.5e-11\nXDOT 2.5\nEPS1DOT 1e-12\nEPS2DOT -2e-12\n",
    "BT": "BINARY BT\n" + KEPLER,
    "BT with rates": "BINARY BT\n" + KEPLER + "PBDOT -40\nOMDOT 0.5\nEDOT 2e-12\n",
    "BTX": "BINARY BTX\n" + KEPLER.replace("PB 0.78731 1 2e-8", "FB0 1.47e-5 1 1e-13\nFB1 -2e-20\nFB2 1e-28"),
    "DD": "BINARY DD\n" + KEPLER,
}
PAR = f"{SKY}{SPIN}UNITS TDB\n{ELL1}"
