backend: tomosipo
