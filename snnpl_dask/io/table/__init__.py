"""Tables of points: text, Parquet, vector files, spreadsheets and frames."""
