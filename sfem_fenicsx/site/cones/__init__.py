"""The files in which cone tests are delivered: GEF, the Dutch register's XML, and AGS4."""
