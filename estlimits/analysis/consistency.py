"""Signs that a config's background, zero-lag and injections are not of one search."""

from estlimits.config import Config
from estlimits.readers.cuts import Cut
from estlimits.readers.source import Account

# In these formats every column has the same rows, and only cuts can tell the two samples apart.
_PLAIN_TABLES = ("text", "ecsv", "fits", "parquet", "root", "ligolw")


def shared_file_warnings(config: Config, background: Account, zerolag: Account) -> list[str]:
    is_one_table = (
        set(background.files) & set(zerolag.files)
        and zerolag.format in _PLAIN_TABLES
        and config.background.table == config.zerolag.table
    )
    if not is_one_table:
        return []
    if background.statistic != zerolag.statistic:
        return [
            f"the background is ranked by {background.statistic!r} and the zero-lag by "
            f"{zerolag.statistic!r}, though both are rows of one table"
        ]
    of_background, of_zerolag = (
        {Cut.parse(text).meaning for text in section.where}
        for section in (config.background, config.zerolag)
    )
    if of_background <= of_zerolag:
        return [
            "every zero-lag event is in the background too, which makes it less significant; "
            'give [background] a cut such as "lag != 0"'
        ]
    if of_zerolag <= of_background:
        return [
            'every background event is in the zero-lag too; give [zerolag] a cut such as "lag == 0"'
        ]
    return []
