"""Telling an exchange rate from other series by its name."""

_CODES = (
    "AED ARS AUD BRL CAD CHF CLP CNH CNY COP CZK DKK EUR GBP HKD HUF IDR ILS INR JPY KRW MXN MYR "
    "NOK NZD PHP PLN RUB SAR SEK SGD THB TRY TWD USD ZAR"
)


def is_currency_pair(symbol: str) -> bool:
    """Such as USDINR."""
    return {symbol[:3], symbol[3:]} <= set(_CODES.split())
