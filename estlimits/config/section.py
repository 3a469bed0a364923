"""What every table of a config has in common."""

import re
from typing import Any

from pydantic import BaseModel, ConfigDict, model_validator

from estlimits._tools.errors import InputError, nearest_hint

_OTHER_SPELLINGS = {
    "zero_lag": "zerolag",
    "live_time": "livetime",
    "periods": "period",
    "classes": "class",
}


def key_name(key: str) -> str:
    name = re.sub(r"[\s-]+", "_", key.strip().lower())
    return _OTHER_SPELLINGS.get(name, name)


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        tidy, known = {}, [field.alias or name for name, field in cls.model_fields.items()]
        for key, value in table.items():
            name = key_name(str(key))
            if name not in known:
                raise InputError(f"unknown key {key!r}; {nearest_hint(name, known, most=50)}")
            if name in tidy:
                raise InputError(f"key {name!r} is given twice")
            tidy[name] = value
        return tidy
