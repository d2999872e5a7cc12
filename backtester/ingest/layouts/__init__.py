"""Every layout that is recognised, in the order tried: the particular before the general."""

from backtester.ingest.layouts import cboe, exchanges, own, rates, vendors

LAYOUTS = (*cboe.LAYOUTS, *exchanges.LAYOUTS, *vendors.LAYOUTS, *rates.LAYOUTS, *own.LAYOUTS)
