"""Draw the README's picture: the dollar's returns and their volatility under GJR.

Usage: python examples/volatility_picture.py [FILE.png]
"""

import sys

import volpm as vp

if __name__ == "__main__":
    returns = vp.log_returns(vp.datasets.ecb_rates()["USD"])
    ax = vp.plot.volatility(vp.fit(vp.GJR(), returns))
    ax.set_title("Dollars per euro, from the ECB: daily returns under GJR(1,1)", loc="left")
    ax.set_ylabel("Percent")
    ax.figure.set_size_inches(9, 3)
    ax.figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "volatility.png", dpi=100)
