name: pet
