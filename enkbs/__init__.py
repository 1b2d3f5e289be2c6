"""enkbs"""
