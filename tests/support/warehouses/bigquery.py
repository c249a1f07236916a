"""BigQuery's REST interface, answered in memory. The client above it is the real one, and converts the values."""

import json
import re
from datetime import UTC, datetime, timedelta
from urllib.parse import urlsplit

import google.auth
import requests
from google.auth.credentials import AnonymousCredentials
from google.cloud import bigquery
from sqlalchemy_bigquery import _helpers

from .server import CATALOG, SCHEMA, Server

_MOST_CHARACTERS, _MOST_PARAMETERS = 1024 * 1024, 10_000
_TYPES = {
    "BIGINT": "INTEGER",
    "INTEGER": "INTEGER",
    "DECIMAL": "NUMERIC",
    "DOUBLE": "FLOAT",
    "DATE": "DATE",
    "TIMESTAMP": "DATETIME",
    "TIMESTAMP WITH TIME ZONE": "TIMESTAMP",
    "VARCHAR": "STRING",
}


class _Refused(Exception):
    """An HTTP status and a message."""


def _schema(types):
    return {"fields": [{"name": name, "type": _TYPES[str(kind).split("(")[0]]} for name, kind in types]}


def _cell(value):
    if isinstance(value, datetime) and value.tzinfo:
        value = (value - datetime(1970, 1, 1, tzinfo=UTC)) // timedelta(microseconds=1)
    return {"v": None if value is None else value.isoformat() if isinstance(value, datetime) else str(value)}


class StandIn(Server):
    is_mtls = False

    def install(self, monkeypatch):
        monkeypatch.setattr(_helpers, "create_bigquery_client", self._client)
        monkeypatch.delattr(google.auth, "default")
        monkeypatch.setattr(bigquery.Client, "_ensure_bqstorage_client", lambda *arguments: None)

    def _client(self, project_id, **options):
        if self.refusal:
            raise google.auth.exceptions.DefaultCredentialsError(self.refusal)
        return bigquery.Client(project_id, AnonymousCredentials(), _http=self)

    def request(self, method, url, data=None, **options):
        response = requests.Response()
        response.request = requests.Request(method, url).prepare()
        try:
            response.status_code, body = 200, self._answer(urlsplit(url).path.split("/")[4:], data)
        except _Refused as refused:
            response.status_code, message = refused.args
            body = {"error": {"message": message, "errors": [{"message": message, "reason": "invalid"}]}}
        response._content = json.dumps(body).encode()
        return response

    def _answer(self, path, data):
        match path:
            case [project, "datasets"]:
                own = {"datasetReference": {"projectId": project, "datasetId": SCHEMA}}
                return {"datasets": [own] if project == CATALOG else []}
            case [project, "datasets", dataset, "tables"]:
                self._find_dataset(project, dataset)
                return {"tables": [self._resource(table) for table in self.types]}
            case [project, "datasets", dataset, "tables", table]:
                return self._resource(self._find(project, dataset, table))
            case [project, "queries"]:
                return self._query(project, json.loads(data))
        raise AssertionError(path)

    def _resource(self, table):
        reference = {"projectId": CATALOG, "datasetId": SCHEMA, "tableId": table}
        return {"tableReference": reference, "type": "TABLE", "schema": _schema(self.types[table].items())}

    @staticmethod
    def _find_dataset(project, dataset):
        if (project, dataset) != (CATALOG, SCHEMA):
            raise _Refused(404, f"Not found: Dataset {project}:{dataset}")

    def _find(self, project, dataset, table):
        """The names of datasets and tables are case-sensitive."""
        self._find_dataset(project, dataset)
        if table not in self.types:
            raise _Refused(404, f"Not found: Table {project}:{dataset}.{table}")
        if table in self.denied:
            raise _Refused(403, f"Access Denied: Table {project}:{dataset}.{table}: User does not have permission")
        return table

    def locate(self, path):
        return self._find(*self._defaults[: 3 - len(path)], *(part.strip("`") for part in path))

    def _query(self, project, request):
        sql, given = request["query"], request.get("queryParameters", [])
        if len(sql) > _MOST_CHARACTERS or len(given) > _MOST_PARAMETERS:
            raise _Refused(400, "The query is too large.")
        for table, column in re.findall(r"`(\w+)`\.`(\w+)` [<>]=? (?:@|DATE)", sql):
            if self.types[table][column] == "TIMESTAMP WITH TIME ZONE":
                raise _Refused(400, "No matching signature for operator >= for argument types: TIMESTAMP, DATE")
        default = request.get("defaultDataset", {})
        self._defaults = default.get("projectId", project), default.get("datasetId")
        values = {each["name"]: each["parameterValue"]["value"] for each in given}
        found = self.select(re.sub(r"@`(\w+)`", r"$\1", sql), values)
        rows = [{"f": list(map(_cell, row))} for row in found.fetchall()]
        schema = _schema(zip(found.columns, found.types, strict=True))
        return {"jobComplete": True, "schema": schema, "rows": rows, "totalRows": str(len(rows))}
