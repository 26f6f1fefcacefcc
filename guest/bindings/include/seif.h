/* The IFC calls of Seif, for C and C++. */
