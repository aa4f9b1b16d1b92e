from nf.base.words import alternatives, id_in


def test_an_id_is_found_in_what_was_pasted():
    assert {id_in(text) for text in ("ab-1", " AB-1\r\n", "http://nf/v1/things/ab-1/")} == {"ab-1"}


def test_a_long_list_of_names_gives_way_to_the_nearest():
    many = ["harbour", *(f"cell{number}" for number in range(20))]
    assert alternatives("x", many[:2]) == "it has harbour, cell0"
    assert alternatives("harbor", many) == "did you mean harbour?"
    assert alternatives("x", many) == "it has 21 others"
