"""The network that the timetable implies: its legs, the routes over them, and the vehicles."""
