"""Readers and writers of files. Each reader turns a file as people save it into values, or says what is wrong."""
